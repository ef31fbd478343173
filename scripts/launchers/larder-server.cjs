#!/usr/bin/env node
require("./launch.cjs")("server.ts");
