# Puts stations with gateways, real services, a cloud and a load generator in the emulated
# agents' place. The first three gateways are published on 127.0.0.1, from port 7412 on:
#
#   docker compose -f compose.yaml -f deploy/compose.edge.yaml up
#
# UCRAN_LOAD=no-load leaves the requests to your own client.

x-scenario: &scenario
  SCENARIO: ${UCRAN_SCENARIO:-small-edge}

services:
  controller:
    environment: *scenario

  emulator:
    command: [emulator, --real-requests]
    environment: *scenario

  agent:
    deploy: {replicas: 0}

  # It needs the emulator's image and scenario, since the load generator plays the same world.
  edge:
    extends: {file: deploy/compose.yaml, service: emulator}
    init: true
    command:
      - edge
      - --controller=controller:7400
      - --emulator=emulator:7401
      - --gateway=0.0.0.0:7412
      - --${UCRAN_LOAD:-load}
    environment: *scenario
    ports: ["127.0.0.1:${UCRAN_GATEWAY_PORTS:-7412-7414}:7412-7414"]
    healthcheck:
      test: [CMD, python, -c, 'import socket; socket.create_connection(("127.0.0.1", 7412))']
