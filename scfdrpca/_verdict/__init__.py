"""Signs in the data that the method's assumptions do not hold, and what to tell the user."""
