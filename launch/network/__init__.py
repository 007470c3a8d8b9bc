"""From a scenario to a plan: who hears whom, over what links, and by when."""
