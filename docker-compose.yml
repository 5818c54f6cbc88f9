# Needs POSTGRES_PASSWORD and VLEARN_ADMIN_TOKEN in .env; see docs/how-to/deploy.md.

x-vlearn: &vlearn
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-settings: &settings
  VLEARN_DATABASE_URL: postgresql://vlearn@postgres/vlearn
  # Apart from the address, the password needs no escaping.
  PGPASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
  VLEARN_WEBHOOK_URL: ${VLEARN_WEBHOOK_URL:-}

services:
  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    shm_size: 256m
    environment:
      POSTGRES_USER: vlearn
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP, since the server that sets up a new database listens on its socket only.
      test: [CMD, pg_isready, --host=127.0.0.1, --username=vlearn]
      interval: 5s
      retries: 20

  api:
    <<: *vlearn
    command: [vlearn, serve, --host=0.0.0.0, --no-worker, "--workers=${API_WORKERS:-2}"]
    environment:
      <<: *settings
      VLEARN_ADMIN_TOKEN: ${VLEARN_ADMIN_TOKEN:?set it in .env}
      VLEARN_CORS_ORIGINS: ${VLEARN_CORS_ORIGINS:-}
      FORWARDED_ALLOW_IPS: ${FORWARDED_ALLOW_IPS:-127.0.0.1}
    ports: ["127.0.0.1:8000:8000"]
    stop_grace_period: 15s
    depends_on:
      postgres: { condition: service_healthy }

  worker:
    <<: *vlearn
    command: [vlearn, worker]
    environment:
      <<: *settings
      VLEARN_DASK_SCHEDULER: ${VLEARN_DASK_SCHEDULER:-}
    networks: [default, dask]
    healthcheck: { disable: true }
    depends_on:
      postgres: { condition: service_healthy }

  dask-scheduler:
    <<: *vlearn
    profiles: [dask]
    command: [dask, scheduler, --port=8786, --no-dashboard]
    networks: [dask]
    healthcheck: { disable: true }

  dask-worker:
    <<: *vlearn
    profiles: [dask]
    command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads=1, --no-dashboard]
    networks: [dask]
    healthcheck: { disable: true }
    depends_on: [dask-scheduler]

networks:
  # Dask runs whatever code it is sent, so only the fit worker can reach it.
  dask: { internal: true }

volumes:
  postgres:
