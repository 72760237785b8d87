"""Sites, the coordinator and the messages between them."""
