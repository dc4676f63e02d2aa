version: 1
timeout: 2m
bitrate: 212
max-size: 20MB
profiles:
  plant:
    cert: alice.pem
    key: alice.key
    ca: [ca/ca.pem]
    crl: [ca/crl.pem]
    peer-name: bob
