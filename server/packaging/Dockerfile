# From the top of the repository:  docker build -f server/packaging/Dockerfile -t kermes .
# Untested: this image has not been built or run. Its entry point and its `ENV` line have tests.

FROM rust:1.95-slim-bookworm AS build
WORKDIR /source
COPY . .
RUN CARGO_PROFILE_RELEASE_DEBUG=false cargo install --locked --path server --root /installed \
    && ln -s kermes-cli /installed/bin/redis-cli

FROM debian:bookworm-slim
# The official image's name and numbers, so that its volumes fit.
RUN groupadd --system --gid 999 redis && useradd --system --uid 999 --gid redis redis \
    && install --directory --owner redis --group redis /data
COPY --from=build /installed/bin/ /usr/local/bin/
COPY server/packaging/docker-entrypoint.sh /usr/local/bin/
# A container's clients come from other addresses. Without a password, admit all but the internet.
ENV KERMES_DEFAULT_PROTECTED_MODE=private
VOLUME /data
WORKDIR /data
EXPOSE 6379
ENTRYPOINT ["docker-entrypoint.sh"]
CMD ["redis-server"]
