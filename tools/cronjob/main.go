// Cronjob prints when a CronJob would fire, for each cron line on standard input. It takes a zone, a start and a count.
package main

import (
	"bufio"
	"fmt"
	"log"
	"os"
	"strconv"
	"strings"
	"time"
	_ "time/tzdata"

	"github.com/robfig/cron/v3"
)

func main() {
	start, err := time.Parse(time.RFC3339, os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	count, err := strconv.Atoi(os.Args[3])
	if err != nil {
		log.Fatal(err)
	}
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		fmt.Println(strings.Join(instants("TZ="+os.Args[1]+" "+lines.Text(), start, count), " "))
	}
}

// The line is parsed as the CronJob controller parses it.
func instants(line string, last time.Time, count int) (all []string) {
	schedule, err := cron.ParseStandard(line)
	for err == nil && len(all) < count {
		if last = schedule.Next(last); last.IsZero() {
			break
		}
		all = append(all, last.UTC().Format(time.RFC3339))
	}
	return all
}
