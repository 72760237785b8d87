"""Ways to carry messages between the coordinator and its sites."""
