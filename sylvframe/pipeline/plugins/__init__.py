"""The hooks that plugins implement, finding the installed ones, and checking their options."""
