"""What a node sends and when: by a fixed budget, or as its next hops ask."""
