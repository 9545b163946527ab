"""The process that the user starts: it cuts shards, hands them out, and stores what comes back."""
