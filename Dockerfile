FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY app app
COPY migrations migrations
RUN python -m venv /opt/vlearn \
    && /opt/vlearn/bin/pip install --no-cache-dir --constraint constraints.txt ".[dask,stats]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --create-home vlearn && install -d -o vlearn -m 700 /data
COPY --from=build /opt/vlearn /opt/vlearn
ENV PATH=/opt/vlearn/bin:$PATH PYTHONUNBUFFERED=1
USER 10001
# With no VLEARN_DATABASE_URL the database is /data/vlearn.db.
WORKDIR /data
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:8000/healthz')"]
CMD ["vlearn", "serve", "--host", "0.0.0.0"]
