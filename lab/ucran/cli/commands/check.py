"""`ucran check`."""

from ucran.cli.commands import options


def command(
    scenario_name: options.ScenarioName,
    settings: options.Settings = None,
    seed: options.Seed = None,
    csi: options.Csi = None,
    as_json: options.Json = False,
) -> None:
    """Validate a scenario and the files that it names, and say what it describes."""
    import json
    from dataclasses import asdict

    from ucran.cli.check import check, print_checkup
    from ucran.logs import configure_logging

    configure_logging("check")
    scenario = options.scenario_from(scenario_name, settings, seed=seed, csi=csi)
    checkup = check(scenario)
    if as_json:
        print(json.dumps(asdict(checkup)))
    else:
        print_checkup(scenario, checkup)
