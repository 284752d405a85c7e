# Run in the repository root: docker build -f config/deploy/Dockerfile -t farthing .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /source/target/release/farthing /usr/local/bin/
RUN useradd --system --create-home --home-dir /var/lib/farthing farthing
USER farthing
VOLUME /var/lib/farthing
EXPOSE 3128 3129
ENV FARTHING_CONFIG=/etc/farthing/farthing.toml MIMALLOC_PURGE_DELAY=100
ENTRYPOINT ["farthing"]
CMD ["serve"]
