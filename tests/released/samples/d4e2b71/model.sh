#!/bin/sh
awk -F, 'NR > 1 { total += $1 } END { print "total=" total }' "$1"
