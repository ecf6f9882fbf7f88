# Lets stations outside this machine join, and puts every agent's links under TLS or CURVE:
#
#   ucran certs certs --host NAME --emulated campus --station roof-1
#   docker compose -f compose.yaml -f deploy/compose.tls.yaml up

x-after-credentials: &after-credentials
  credentials: {condition: service_completed_successfully}

x-tls: &tls
  UCRAN_TLS: /run/tls
  UCRAN_INSECURE: "false"

services:
  # Only their owner can read the keys, and the services run as another user. This copies each
  # service's own folder into a volume for it, and exits.
  credentials:
    image: ${UCRAN_BASE_IMAGE:-python:3.11-slim}
    network_mode: none
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE]
    command:
      - sh
      - -ec
      - |
        for holder in controller emulator emulated; do
          if [ ! -d "/certs/$$holder" ]; then
            echo "the certificates' folder has no $$holder/; add it with: ucran certs DIR --emulated SCENARIO" >&2
            exit 2
          fi
          find "/copies/$$holder" -mindepth 1 -delete
          cp -RL "/certs/$$holder/." "/copies/$$holder"
          chown -R 10001:10001 "/copies/$$holder"
        done
    volumes:
      - type: bind
        source: ${UCRAN_CERTS_DIR:-./certs}
        target: /certs
        read_only: true
        bind: {}  # from Compose 5.0.2 a missing folder is created, and the command above refuses it
      - controller-tls:/copies/controller
      - emulator-tls:/copies/emulator
      - agent-tls:/copies/emulated

  controller:
    depends_on: *after-credentials
    environment: *tls
    volumes: ["controller-tls:/run/tls:ro"]
    ports: ["${UCRAN_TLS_HOST:-0.0.0.0}:${UCRAN_TLS_PORT:-7443}:7400"]

  emulator:
    depends_on: *after-credentials
    environment: *tls
    volumes: ["emulator-tls:/run/tls:ro"]

  agent:
    depends_on: *after-credentials
    environment: *tls
    volumes: ["agent-tls:/run/tls:ro"]

volumes:
  controller-tls:
  emulator-tls:
  agent-tls:
