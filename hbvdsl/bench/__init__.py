"""What `hbvdsl bench` measures."""
