# `make image` builds the static binary, and passes a folder with it and the CA roots as the context.
FROM scratch
COPY ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY hookyard /hookyard
USER 65532:65532
EXPOSE 8080
ENTRYPOINT ["/hookyard"]
CMD ["run", "--store=/data/hookyard.db"]
