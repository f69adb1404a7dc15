# Two replicas behind nginx, with a persistent Redis. `docker compose up --build` serves http://127.0.0.1:8080.
# No API key is needed until you create one: docker compose exec replica-1 isosketch keys create --role admin
name: isosketch

x-replica: &replica
  build:
    context: .
    dockerfile: deploy/Dockerfile
  environment:
    ISOSKETCH_REDIS_URL: redis://redis:6379
    # This is safe only while nginx's port is published on loopback.
    # Before you publish it more widely, replace it with ISOSKETCH_REQUIRE_KEYS: "true".
    ISOSKETCH_NO_AUTH: "true"
    ISOSKETCH_THREADS: "2"
  depends_on:
    redis:
      condition: service_healthy
  networks: [front, storage]
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  mem_limit: 5g
  stop_grace_period: 40s
  restart: unless-stopped

services:
  replica-1: *replica
  replica-2: *replica

  nginx:
    image: nginxinc/nginx-unprivileged:1.28-alpine
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["./deploy/nginx.conf:/etc/nginx/nginx.conf:ro"]
    depends_on:
      # nginx resolves the replicas' addresses only once, so it must restart when they are replaced.
      replica-1: {condition: service_healthy, restart: true}
      replica-2: {condition: service_healthy, restart: true}
    networks: [front]
    read_only: true
    tmpfs: ["/tmp:size=2g,mode=1777"]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: unless-stopped

  redis:
    image: valkey/valkey:9-alpine
    command: [valkey-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction]
    volumes: ["redis-data:/data"]
    networks: [storage]
    healthcheck:
      test: [CMD-SHELL, "valkey-cli ping | grep -q PONG"]
      interval: 2s
      retries: 30
    restart: unless-stopped

networks:
  front:
  storage:
    internal: true

volumes:
  redis-data:
