# Two lighttpd servers count their visitors in Redis, and nginx finds them by DNS. In this folder:
#
#   ./build-images
#   vtctl import compose.yaml --out scenario.toml
#   vtctl run scenario.toml
#   cat scenario.out/nodes/visitor/services/1.log

services:
  db:
    image: example/db:1
    command: --protected-mode no --appendonly yes --appendfsync always
    volumes: [counts:/data]
    networks: [back]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 1s

  web:
    image: example/web:1
    deploy:
      replicas: 2
    environment:
      DATABASE: db
      GREETING: ${GREETING:-Hello}
    volumes:
      - ./lighttpd.conf:/etc/lighttpd/lighttpd.conf:ro
      - ./count:/srv/count:ro
    networks: [front, back]
    depends_on:
      db:
        condition: service_healthy

  proxy:
    image: example/web:1
    command: nginx -g 'daemon off;'
    user: root
    stop_signal: SIGQUIT
    tmpfs: /var/lib/nginx
    volumes: [./nginx.conf:/etc/nginx/nginx.conf:ro]
    networks: [front]
    depends_on: [web]

  visitor:
    image: example/web:1
    command: sh -c 'for visit in 1 2 3; do sleep 10; curl -sS proxy/count; done'
    networks: [front]
    depends_on: [proxy]

networks:
  front:
  back:

volumes:
  counts:
