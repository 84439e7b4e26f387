# From the checkout's root: docker build -f deploy/docker/Dockerfile -t ringway:local .
#
# It uses profile-guided optimisation if the machine allows. --build-arg PGO=true insists on that,
# and PGO=false skips it.

FROM rust:1.95-slim-bookworm AS build
ARG PGO=auto
RUN if [ "$PGO" != false ]; then \
      apt-get update && \
      apt-get install -y --no-install-recommends nghttp2-client nginx openssl python3 wrk && \
      rustup component add llvm-tools; \
    fi
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    case "$PGO" in \
      auto) binary=$(deploy/pgo/build --or-plain) ;; \
      true) binary=$(deploy/pgo/build) ;; \
      false) binary=target/release/ringway && cargo build --release --locked ;; \
      *) echo "PGO has to be auto, true or false" >&2 && false ;; \
    esac && install -D "$binary" /out/bin/ringway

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
