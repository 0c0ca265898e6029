# The worker image. See docs/workers.md. This file has not been built by the project, which has no Docker to test on.
FROM python:3.11-slim

COPY . /src
# Add here the packages that your agents import.
RUN pip install --no-cache-dir -c /src/constraints.txt '/src[stocks,mcp]' 'nats-py[nkeys]' \
    && useradd --create-home backtape \
    && if [ -f /src/cert.pem ]; then install -m 644 /src/cert.pem /home/backtape/; fi \
    && rm -rf /src

USER backtape
WORKDIR /home/backtape
# A container runs one worker. Whatever starts containers decides how many there are.
ENV BACKTAPE_LAUNCHER=none PYTHONUNBUFFERED=1

# The exec form, so that SIGTERM reaches the worker and it hands its run back.
CMD ["backtape", "worker"]
