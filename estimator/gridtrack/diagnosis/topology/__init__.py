"""Wrong switches: `zone` and `subnetwork` narrow down, `breakers` names, `search` confirms."""
