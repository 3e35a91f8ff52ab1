"""Tables, study files and reports."""
