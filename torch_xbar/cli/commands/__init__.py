"""What each command does. `arguments/` declares their options."""
