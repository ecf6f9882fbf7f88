"""Write the pages of docs/reference/ from the code, or with --check fail if they are stale."""

import sys
from pathlib import Path

from reference import commands, conformance, messages, policies, python_api, scenario_keys, summary
from reference.text import page

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "reference"
PAGES = {
    "commands.md": commands,
    "conformance.md": conformance,
    "messages.md": messages,
    "built-in-policies.md": policies,
    "python-api.md": python_api,
    "scenario-keys.md": scenario_keys,
    "summary-keys.md": summary,
}
NOTICE = "<!-- `make reference` writes this page from the code. -->"


def main() -> None:
    for name, source in PAGES.items():
        path, fresh = FOLDER / name, page([*source.blocks(), NOTICE])
        if "--check" not in sys.argv:
            path.write_text(fresh, encoding="utf-8")
        elif not path.exists() or path.read_text(encoding="utf-8") != fresh:
            sys.exit(f"docs/reference/{name} is stale; run `make reference`")


if __name__ == "__main__":
    main()
