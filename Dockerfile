# The builder needs Rust, a C compiler and Debian's CA roots. It compiles for the platform that the image is built for.
ARG BUILDER=docker.io/library/rust:1.95-bookworm

FROM ${BUILDER} AS build
WORKDIR /source
COPY . .
RUN tools/image-files /out

FROM scratch
COPY --from=build /out/ /
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/hookyard"]
CMD ["run", "--store=/data/hookyard.db"]
