"""From a scenario to a plan: which nodes are linked, over what links, and when each sends."""
