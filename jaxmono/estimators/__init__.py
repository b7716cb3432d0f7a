"""Online estimators, one method a file."""
