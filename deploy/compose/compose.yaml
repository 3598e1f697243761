# docs/deployment.md has the three commands that start this.
name: cellward

x-cellward: &cellward
  build: { context: ../.., dockerfile: deploy/compose/Dockerfile }
  restart: unless-stopped
  stop_grace_period: 2m
  environment: { PGPASSWORD: "${DATABASE_PASSWORD:?choose a password for the database}" }
  depends_on:
    database: { condition: service_healthy }
    broker: { condition: service_started }
  volumes:
    - ./cloud.toml:/etc/cellward-cloud/cloud.toml:ro
    - ./identities/public:/etc/cellward-cloud/identities/public:ro
    - ./identities/cloud:/etc/cellward-cloud/identities/cloud:ro
  healthcheck:
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:9400/readyz')"]
    interval: 15s

services:
  cloud:
    <<: *cellward
    ports: ["127.0.0.1:8080:8080"]

  ingest:
    <<: *cellward
    command: [cloud, ingest, --metrics-port, "9400"]
    deploy: { replicas: 2 }

  broker:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    ports: ["8883:8883"]
    ulimits: { nofile: 65536 }
    volumes:
      - ../mosquitto/cellward.conf:/mosquitto/config/mosquitto.conf:ro
      - ../mosquitto/cellward.acl:/etc/mosquitto/cellward.acl:ro
      - ./identities/public:/etc/cellward-cloud/identities/public:ro
      - ./identities/broker:/etc/cellward-cloud/identities/broker:ro

  database:
    image: postgres:15
    restart: unless-stopped
    environment: { POSTGRES_USER: cellward, POSTGRES_PASSWORD: "${DATABASE_PASSWORD}" }
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, cellward]
      interval: 5s

volumes:
  database:
