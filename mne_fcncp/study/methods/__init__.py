"""Each method's tables in a study file, and how a study runs it."""
