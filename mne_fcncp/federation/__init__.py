"""The federated methods: a folder each, with its site, coordinator and messages."""
