"""From a command's arguments, or the keywords of `lexbatch.run`, to a checked study."""
