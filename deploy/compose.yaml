# The whole testbed; docs/deployment.md explains the variables. Works with Compose 2 and 1.29.
# No service waits for another: each keeps trying, and the controller is healthy only once
# stations have joined.

x-service: &service
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-build: &build
  context: ..
  dockerfile: deploy/Dockerfile
  args:
    BASE_IMAGE: ${UCRAN_BASE_IMAGE:-python:3.11-slim}

x-logs: &logs
  UCRAN_LOG_LEVEL: ${UCRAN_LOG_LEVEL:-info}
  UCRAN_LOG_FORMAT: ${UCRAN_LOG_FORMAT:-text}

x-check: &check
  interval: 10s
  timeout: 5s
  start_period: 60s

x-heartbeat: &heartbeat
  <<: *check
  test: test $$(( $$(date +%s) - $$(stat -c %Y "$$UCRAN_HEARTBEAT") )) -lt 10

# The controller and the emulator get the same scenario with the same changes. An empty variable
# changes nothing, which takes a shell, as Compose 1.29 has no conditional substitution.
x-scenario: &scenario
  SCENARIO: ${UCRAN_SCENARIO:-campus}
  STATIONS: ${UCRAN_STATIONS:-}
  POLICY: ${UCRAN_POLICY:-}
  SLOT: ${UCRAN_SLOT:-}

x-scenario-entrypoint: &scenario-entrypoint
  - sh
  - -c
  - >-
    if [ -z "$$(ls -A)" ]; then
    echo "the folder UCRAN_SCENARIO_DIR is missing or empty" >&2; exit 2; fi;
    exec ucran "$$@" "$$SCENARIO"
    $${STATIONS:+--set "stations.count=$$STATIONS"}
    $${POLICY:+--set "control.policy=$$POLICY"}
    $${SLOT:+--set "control.slot=$$SLOT"}
  - sh

x-scenario-folder: &scenario-folder
  type: bind
  source: ${UCRAN_SCENARIO_DIR:-./scenarios}
  target: /scenarios
  read_only: true
  # A missing folder is an error up to Compose 5.0.1. Later ones create it, and 1.29 refuses
  # create_host_path, so the entrypoint refuses an empty folder too.
  bind: {}

services:
  controller:
    <<: *service
    image: ucran-controller:${UCRAN_TAG:-local}
    pull_policy: never
    build: {<<: *build, target: controller}
    entrypoint: *scenario-entrypoint
    command: [controller]
    working_dir: /scenarios
    environment:
      <<: [*scenario, *logs]
      UCRAN_LISTEN: 0.0.0.0:7400
      UCRAN_METRICS: 0.0.0.0:7402
      UCRAN_STATE: /var/lib/ucran
      UCRAN_INSECURE: "true"
    volumes:
      - *scenario-folder
      - controller-state:/var/lib/ucran
    ports:
      - 127.0.0.1:${UCRAN_CONTROLLER_PORT:-7400}:7400
      - 127.0.0.1:${UCRAN_METRICS_PORT:-7402}:7402
    healthcheck:
      <<: *check
      test:
        - CMD
        - python
        - -c
        - >-
          import http.client; web = http.client.HTTPConnection("127.0.0.1", 7402);
          web.request("GET", "/healthz"); raise SystemExit(web.getresponse().status != 200)

  emulator:
    <<: *service
    image: ucran-emulator:${UCRAN_TAG:-local}
    pull_policy: never
    build: {<<: *build, target: emulator}
    entrypoint: *scenario-entrypoint
    command: [emulator]
    working_dir: /scenarios
    environment:
      <<: [*scenario, *logs]
      UCRAN_EMULATOR_LISTEN: 0.0.0.0:7401
      UCRAN_HEARTBEAT: /tmp/heartbeat
      UCRAN_INSECURE: "true"
    volumes:
      - *scenario-folder
    healthcheck: *heartbeat

  agent:
    <<: *service
    image: ucran-agent:${UCRAN_TAG:-local}
    pull_policy: never
    build: {<<: *build, target: agent}
    deploy:
      replicas: ${UCRAN_STATIONS:-10}
    environment:
      <<: *logs
      UCRAN_CONTROLLER: controller:7400
      UCRAN_EMULATOR: emulator:7401
      UCRAN_STATIONS: ${UCRAN_STATIONS_PER_AGENT:-1}
      UCRAN_HEARTBEAT: /tmp/heartbeat
    healthcheck: *heartbeat

  prometheus:
    <<: *service
    image: ${UCRAN_PROMETHEUS_IMAGE:-prom/prometheus:v3.13.2}
    command:
      - --config.file=/etc/prometheus/prometheus.yml
      - --storage.tsdb.path=/prometheus
      - --storage.tsdb.retention.time=15d
      - --storage.tsdb.retention.size=2GB
    volumes:
      - ./prometheus:/etc/prometheus:ro,z
      - prometheus-data:/prometheus
    ports:
      - 127.0.0.1:${UCRAN_PROMETHEUS_PORT:-9090}:9090
    healthcheck:
      <<: *check
      # In an image without wget, settle for a socket that listens on 9090 (0x2382).
      test: >-
        if command -v wget; then wget -q -Y off -O /dev/null http://127.0.0.1:9090/-/ready;
        else grep -qs ':2382 0*:0000 0A' /proc/net/tcp /proc/net/tcp6; fi

  grafana:
    <<: *service
    image: ${UCRAN_GRAFANA_IMAGE:-grafana/grafana:13.2.2}
    environment:
      NO_PROXY: prometheus  # Docker hands its proxy settings to every container
    volumes:
      - ./grafana/grafana.ini:/etc/grafana/grafana.ini:ro,z
      - ./grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro,z
      - ./grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro,z
      - ./grafana/dashboards:/etc/grafana/dashboards:ro,z
    ports:
      - 127.0.0.1:${UCRAN_GRAFANA_PORT:-3000}:3000
    healthcheck:
      <<: *check
      test: wget -q -Y off -O /dev/null http://127.0.0.1:3000/api/health

volumes:
  controller-state:
  prometheus-data:
