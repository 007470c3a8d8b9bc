"""Waveforms that come as tables and bare matrices.

The reader follows these rules, unless the key in brackets says otherwise:

- It leaves out counters, other clocks, text and scalars by name. A column with a possible sensor's
  name, such as `N`, must also count up (`columns`).
- It splits a table with a row for each sample and device by a column such as `station` or `device`.
  Several value columns are then components (`sensor_column`).
- It names a station after each file, if the files cover one time with the same components, such as
  `x`, `y` and `z` (`components`).
- It takes the unit of numeric times from the heading, such as `TimeMs`, or from a row of units. It
  recognises Unix times, spreadsheet and MATLAB days and `hhmmss`, with a note, and otherwise
  assumes seconds (`time_format`).
- It reads text times from one column, from a date and a time, or from a column for each field, and
  keeps samples in a leap second (`time_column`, `date_order`).
- It finds a time zone in the cell, the heading, a column or a title, and otherwise assumes UTC
  (`time_zone`).
- It accepts jitter of up to 0.45 of a sample about a steady rate, or 0.35 where rows are missing
  (`clock`).

The long side of an array is time if it is four times the other. Otherwise the reader asks for
`sensors_in`, as it does for a CSV without headings that has more columns than rows. It asks for
`time_column` if the first column rises steadily and is not headed as time. It asks for `header`,
`date_order`, `clock`, `decimal` or `empty_rows` when nothing in the file settles that key.
"""
