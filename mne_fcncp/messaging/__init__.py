"""Messages between a coordinator and its sites, whatever the method."""
