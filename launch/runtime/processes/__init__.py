"""This host's nodes as processes: forking them, ordering them about, and ending them."""
