# From the top of the repository:  docker build -f server/packaging/Dockerfile -t kermes .
# Untested: this image has not been built or run. Its entry point and its `sed` line have tests.

FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
# As in the official Redis image, protected mode is off unless a configuration turns it on: a
# container is reached from other addresses, and only through the ports that it is given.
RUN sed -i 's/\(protected_mode: bool = \)"yes"/\1"no"/' server/src/config/table.rs
RUN CARGO_PROFILE_RELEASE_DEBUG=false cargo install --locked --path server --root /installed \
    && ln -s kermes-cli /installed/bin/redis-cli

FROM debian:bookworm-slim
# The official image's name and numbers, so that its volumes fit.
RUN groupadd --system --gid 999 redis && useradd --system --uid 999 --gid redis redis \
    && install --directory --owner redis --group redis /data
COPY --from=build /installed/bin/ /usr/local/bin/
COPY server/packaging/docker-entrypoint.sh /usr/local/bin/
VOLUME /data
WORKDIR /data
EXPOSE 6379
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["redis-server"]
