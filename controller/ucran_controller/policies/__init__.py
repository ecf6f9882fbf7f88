"""What a user can name with --policy, and the table of those names."""

# Imported on demand, so that nobody waits for a solver that they do not use.
BUILT_IN = {
    "jo-cdsd": "jo_cdsd:JoCdsd",
    "jo-cdsd-paper": "paper.policy:JoCdsdPaper",
    "instant-optimal": "baselines:InstantOptimal",
    "uplink-optimal": "baselines:UplinkOptimal",
    "block-descent": "baselines:BlockDescent",
    "cellular": "baselines:Cellular",
    "cellular-lru": "lru:CellularLru",
    "uplink-lru": "lru:UplinkLru",
}
