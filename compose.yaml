services:
  coverindex:
    build: .
    image: coverindex
    command: ["serve", "/data/index", "--listen", "0.0.0.0:50051", "--http", "0.0.0.0:8080", "--writable"]
    environment:
      COVERINDEX_TOKEN: "${COVERINDEX_TOKEN:?set it to a secret, as from openssl rand -hex 32}"
    ports:
      - "127.0.0.1:8080:8080"
      - "127.0.0.1:50051:50051"
    volumes:
      - index:/data
    init: true
    restart: unless-stopped
    stop_grace_period: 30s # The server drains for up to 25 s.
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  index:
