"""Lab mode: some of a scenario's nodes on this host, against a broker that all hosts share."""

from launch.runtime.lab.joining import DEFAULT_RUN, LabOptions, run_nodes

__all__ = ["DEFAULT_RUN", "LabOptions", "run_nodes"]
