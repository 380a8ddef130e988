"""Wrong switch positions: `zone` and `subnetwork` narrow down, `breakers` names, `search` confirms."""
