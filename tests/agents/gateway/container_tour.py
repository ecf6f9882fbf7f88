"""One container's life on a real engine: container_tour.py FOLDER BASE_IMAGE."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

from support import http_service
from support.gateways import Gateways
from support.processes import wait_for
from ucran_agents import LoadFailure

IMAGE = "ucran-test-service:local"


def docker(*arguments):
    return subprocess.check_output(["docker", *map(str, arguments)], text=True)


def containers():
    return docker("ps", "--all", "--quiet", f"--filter=ancestor={IMAGE}").split()


def main(folder, base):
    shutil.copy(http_service.__file__, folder)
    (folder / "Dockerfile").write_text(
        f"FROM {base}\nCOPY http_service.py /\nENV HOST=0.0.0.0\nEXPOSE 5000\n"
        'CMD ["python3", "/http_service.py", "5000"]\n'
    )
    docker("build", "--quiet", "--tag", IMAGE, folder)
    with Gateways(folder) as gateways:
        station = gateways.start(service=f'image = "{IMAGE}"').load()
        assert station.ask().served_by == "edge"
        (first,) = containers()
        assert json.loads(docker("inspect", first))[0]["HostConfig"]["NanoCpus"] == 333_000_000
        docker("kill", first)
        assert station.ask().status == 200
        wait_for(lambda: not station.is_ready() and station.collected(LoadFailure), "the report")
        wait_for(station.is_ready, "the restart")
        assert station.ask().served_by == "edge"
        station.order()
        wait_for(lambda: not containers(), "the removal")
    docker("image", "rm", IMAGE)
    print("removed")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
