"""Every use of torch's private API. tests/_torch/ checks each one against the installed torch."""
