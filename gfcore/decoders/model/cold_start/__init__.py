"""Acquisition: a first stretch of samples where no known sample lies beside the gap."""
