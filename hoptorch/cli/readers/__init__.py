"""Reading users' files as patterns: pictures, arrays, tables and drawings."""
