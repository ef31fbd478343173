#!/usr/bin/env node
require("./launch.cjs")("client.ts");
