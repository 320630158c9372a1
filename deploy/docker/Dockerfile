# From the top of the repository: docker build -f deploy/docker/Dockerfile -t meander .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path crates/meander --root /installed

FROM debian:bookworm-slim
RUN useradd --uid 10001 meander && install -d -o meander /data
# For hooks that call https.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /installed/bin/meander /usr/local/bin/
USER 10001
ENV MEANDER_DATA=/data
EXPOSE 7400 7401 7432 7480
ENTRYPOINT ["meander"]
