# The context is the repository's root. Targets: `agent`, `emulator` and `controller`.
# Nothing here needs BuildKit, which Compose 1.29 may lack.
ARG BASE_IMAGE=python:3.11-slim

# A stage of their own, so that other edits to pyproject.toml leave the packages' layers cached.
FROM ${BASE_IMAGE} AS requirements
WORKDIR /source
COPY pyproject.toml ./
COPY deploy/dependencies.py deploy/
RUN python deploy/dependencies.py list agent > agent.txt \
 && python deploy/dependencies.py list all > all.txt

# If deploy/wheels holds any wheel, pip takes everything from there and never uses the network.
FROM ${BASE_IMAGE} AS installer
ENV PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_ROOT_USER_ACTION=ignore PIP_CONSTRAINT=/source/constraints.txt
WORKDIR /source
COPY deploy/wheels /wheels
COPY constraints.txt ./
RUN python -m venv --without-pip /opt/ucran \
 && set -- /wheels/*.whl \
 && if [ -e "$1" ]; then printf '[global]\nno-index = true\nfind-links = /wheels\n' > /etc/pip.conf; fi
ENV PIP_PYTHON=/opt/ucran/bin/python

FROM installer AS project
COPY pyproject.toml README.md ./
COPY protos protos
COPY model model
COPY agents agents
COPY emulator emulator
COPY controller controller
COPY lab lab
COPY examples examples
RUN pip install --no-cache-dir --no-deps .

FROM installer AS agent-packages
COPY --from=requirements /source/agent.txt ./
RUN pip install --no-cache-dir --requirement agent.txt

FROM ${BASE_IMAGE} AS runtime
RUN useradd --uid 10001 --user-group --create-home ucran \
 && install -d -o ucran -g ucran /var/lib/ucran /var/cache/ucran
ENV PATH=/opt/ucran/bin:$PATH
WORKDIR /home/ucran
USER 10001:10001
ENTRYPOINT ["ucran"]

FROM runtime AS agent
COPY --from=agent-packages /opt/ucran /opt/ucran
COPY --from=project /opt/ucran /opt/ucran
CMD ["agent"]

FROM agent-packages AS all-packages
COPY --from=requirements /source/all.txt ./
RUN pip install --no-cache-dir --requirement all.txt

FROM runtime AS emulator
COPY --from=all-packages /opt/ucran /opt/ucran
COPY --from=project /opt/ucran /opt/ucran
# A few slots of each kind of network compile the kernels, so that a container starts at once.
ENV NUMBA_CACHE_DIR=/var/cache/ucran
RUN for name in paper campus busy-campus; do ucran simulate "$name" --slots 3 || exit; done
CMD ["emulator"]

FROM emulator AS controller
CMD ["controller"]
