"""The forms that users' data and their models' outputs take."""
