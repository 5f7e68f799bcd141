// Usage: node cluster.js PORT URL
// The primary accepts connections and passes them to two workers in turn. A worker answers with its
// number and with what it fetches from URL.
const cluster = require('node:cluster');
const http = require('node:http');
const https = require('node:https');

const WORKERS = 2;
const [port, url] = process.argv.slice(2);

if (cluster.isPrimary) {
  cluster.schedulingPolicy = cluster.SCHED_RR;
  let listening = 0;
  cluster.on('listening', () => ++listening === WORKERS && console.log('ready'));
  cluster.on('exit', () => process.exit(1));
  for (let index = 0; index < WORKERS; index++) cluster.fork();
} else {
  http.createServer((_, response) => {
    response.write(`${cluster.worker.id} `);
    https.get(url, (fetched) => fetched.pipe(response));
  }).listen(Number(port));
}
