"""The patches layout of version 2: lapped blocks of varying shape, and steps that vary by region."""
