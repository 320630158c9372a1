# A cluster on one machine, with a token but no TLS. Only n1's ports are published, and only on loopback.
#
#   export MEANDER_TOKEN=$(openssl rand -hex 24)
#   docker compose -f deploy/docker/compose.yaml up --build --detach
#   docker compose -f deploy/docker/compose.yaml exec n1 meander status
name: meander

x-daemon: &daemon
  image: meander
  pull_policy: never
  restart: unless-stopped
  stop_grace_period: 30s
  ulimits:
    nofile: 65536
  environment:
    MEANDER_TOKEN: ${MEANDER_TOKEN:?set MEANDER_TOKEN}
    MEANDER_CLUSTER: coordinator:7400
    MEANDER_HTTP: 0.0.0.0:7480
    MEANDER_INSECURE: "true"

services:
  coordinator:
    <<: *daemon
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    command: coordinator --listen 0.0.0.0:7400 --advertise coordinator:7400
    volumes: [coordinator:/data]
  n1:
    <<: *daemon
    command: node --name n1 --listen 0.0.0.0:7401 --advertise n1:7401 --postgres 0.0.0.0:7432
    ports: ["127.0.0.1:7401:7401", "127.0.0.1:7432:7432", "127.0.0.1:7480:7480"]
    volumes: [n1:/data]
  n2:
    <<: *daemon
    command: node --name n2 --listen 0.0.0.0:7401 --advertise n2:7401
    volumes: [n2:/data]
  n3:
    <<: *daemon
    command: node --name n3 --listen 0.0.0.0:7401 --advertise n3:7401
    volumes: [n3:/data]

volumes:
  coordinator:
  n1:
  n2:
  n3:
