"""One thread a node: matrices here are small, and threads do not survive a fork."""

#: For the environment of a process that has yet to import NumPy.
ONE_THREAD = {
    f"{library}_THREADS": "1"
    for library in ("OPENBLAS_NUM", "OMP_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
}
