"""From a config to points, to shards, to stored rows."""
