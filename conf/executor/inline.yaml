# One worker in this process, without Ray.
name: inline
