# Ringway, three stand-in backends, a store and Prometheus. They share one
# network namespace, so they reach each other on loopback.
name: ringway

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-beside-ringway: &beside-ringway
  network_mode: service:ringway
  depends_on:
    ringway:
      condition: service_started
      restart: true

services:
  ringway:
    <<: *confined
    image: ringway:local
    pull_policy: build
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    # Mount the directory, because a mounted file does not change when an
    # editor replaces it.
    volumes: ["./conf:/etc/ringway:ro"]
    ports:
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:9901:9901"
      - "127.0.0.1:9090:9090"
    # Keep this longer than Ringway's shutdown_timeout.
    stop_grace_period: 45s

  # The demo's backends, on ports 9001 to 9003. Its own proxy is not used.
  backends:
    <<: [*confined, *beside-ringway]
    image: ringway:local
    pull_policy: never
    command: [demo, --port, "0", --admin-port, "0"]

  # The store saves its entries to disk, because Compose restarts it whenever
  # Ringway restarts.
  store:
    <<: [*confined, *beside-ringway]
    image: redis:7.2-alpine
    user: redis
    command: [redis-server, --bind, 127.0.0.1, --appendonly, "yes"]
    volumes: ["store:/data"]

  prometheus:
    <<: [*confined, *beside-ringway]
    image: prom/prometheus:v3.5.0
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

volumes:
  prometheus:
  store:
