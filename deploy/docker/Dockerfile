# From the checkout's root: docker build -f deploy/docker/Dockerfile -t ringway:local .

FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo install --locked --path . --root /out

FROM debian:bookworm-slim
# Pools with `tls = {}` verify their upstreams against these root certificates.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/bin/ringway /usr/local/bin/
COPY deploy/docker/conf/ /etc/ringway/
# The user is numeric, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8080 9901
ENV RINGWAY_LOG_FORMAT=json
ENTRYPOINT ["ringway"]
CMD ["run", "--watch", "/etc/ringway"]
