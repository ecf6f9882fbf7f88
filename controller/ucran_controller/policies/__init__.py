"""What a user can name with --policy, and the table of those names."""

# Imported on demand, so that nobody waits for a solver that they do not use.
BUILT_IN = {
    "jo-cdsd": "jo_cdsd:JoCdsd",
    "jo-cdsd-paper": "paper.policy:JoCdsdPaper",
    "instant-optimal": "instant_optimal:InstantOptimal",
    "uplink-optimal": "uplink_optimal:UplinkOptimal",
    "block-descent": "block_descent:BlockDescent",
    "cellular": "cellular:Cellular",
    "cellular-lru": "cellular_lru:CellularLru",
    "uplink-lru": "uplink_lru:UplinkLru",
    "dcc-lru": "dcc_lru:DccLru",
}
