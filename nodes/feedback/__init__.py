"""Feedback, hop by hop: hearers report what they lack, and senders repair it."""
