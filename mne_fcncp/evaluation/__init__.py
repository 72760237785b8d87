"""Model selection and statistics."""
